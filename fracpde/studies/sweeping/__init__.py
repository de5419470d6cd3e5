"""One run for each combination of values, gathered in a table and a picture."""
