"""Tables in files. Each format's module has a `FORMAT`, and either `grids` or `load`.

`delimited` and `xlsx` make rows of `cells`, in which `layout` finds the data: a grid. `conversion`
reads a grid as a matrix. `parquet` and `statistics` are typed, and load an Arrow table instead.
"""
