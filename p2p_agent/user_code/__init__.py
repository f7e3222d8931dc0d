"""Importing users' Python, calling it, and reporting its errors."""
