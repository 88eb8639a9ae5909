"""The second stage of reading: each row of the table becomes an interval for the response."""
