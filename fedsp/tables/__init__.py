"""From a site's file to the matrix that all sites agree on.

1. `opening` tells the format, and a reader gives a `Grid` of cells: `text`, `large_csv`, `workbook`
   or `frames`.
2. A `Sheet` names the columns and applies the reader's keys in `options`.
3. `table` types each column as numbers or categories. `declared` does so from the job alone.
4. A `formula` and a filter may derive a `model_frame` from it.
5. Each site sends a `Profile`, and `agreement` merges them into one `Schema`.
6. `encode` turns the table into numbers by that schema.

Along the way, `signs` of a misreading become `doubts`, which stop the job.
"""
