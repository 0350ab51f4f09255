"""Turn a user's files and tables into clean events and products.

`read.read_inputs` is the entry point, and `sections` takes each section through these steps:

1. `sources` and `files` find its files or its table.
2. `formats` turns bytes into cells, and `dataframes` selects those of a typed table.
3. `fill_and_join` adds the cells of other rows and other tables.
4. `parse` turns cells into `values`, and `row_filters` decides which rows count. `executors` runs
   that on Spark, and `local` in this process.
5. `window` and `netting` leave the sales, `catalog` the products, and `bounds` the contracts.
6. `warnings`, `unused` and `matching` say what could make the run wrong.
"""
