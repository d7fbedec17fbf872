"""The routes from a request to its factors, in the order in which they are tried."""
