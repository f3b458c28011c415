"""The tables of the papers, beside our estimates."""
