"""Reading the rows of a matrix, checking their structure, and storing them as an operator."""
