"""The Gaussian-sum filter: a weighted sum of Gaussians, its terms, which split where one would not do and merge again.

`filtering` runs it. Between readings `prediction` steps it on, by `dynamics` and `events`.
At each, `refinement` and then `updating` take it in, by the fits of `sensors`.
"""
