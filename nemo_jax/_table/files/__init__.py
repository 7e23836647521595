"""Files and data frames of any format, as a `Table` with its columns as they were."""
