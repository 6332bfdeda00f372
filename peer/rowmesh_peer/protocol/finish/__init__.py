"""The working-set finish, by which the root peer finds the exact x from network-wide sums.

Start at `sums.py`, and then `l1.py`.
"""
