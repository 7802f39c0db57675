"""Anchors: filters that keep a long memory by marginalising, and from which the carriers are drawn afresh.

Resampling adds an error in every unit, and those add up for as long as the filter remembers. Where the posterior is
Gaussian, or is so given a few slow components, Kalman's recursions can do the remembering instead.
"""
