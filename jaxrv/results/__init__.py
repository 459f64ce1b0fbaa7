"""A fit's result: summaries, tables, ArviZ export and storage."""
