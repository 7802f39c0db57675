"""Estimates for people: terminal tables, progress bars and figures."""
