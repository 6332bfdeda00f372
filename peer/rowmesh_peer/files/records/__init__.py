"""Tables of records for regression: named columns of numbers, dates or text, with gaps.

Start at `sources`. It gets columns from a grid of cells (`grids`) or from typed data (`frames`),
leaves out the rows of `summaries`, and makes a `table`. `cells` tells what a column of text holds.
"""
