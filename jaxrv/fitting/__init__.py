"""The pipeline from data to posterior draws."""
