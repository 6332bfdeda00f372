"""Tables in files, which are read as a matrix for `solve` and as records for `fit`.

`delimited` and `xlsx` make rows of `cells`, in which `layout` finds the data: a grid. `conversion`
reads a grid as a matrix. `parquet` and `statistics` are typed, and load an Arrow table instead.
"""
