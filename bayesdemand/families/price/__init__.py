"""The price column, its error, and elasticities. Imports `regression` and `policy`, and no family."""
