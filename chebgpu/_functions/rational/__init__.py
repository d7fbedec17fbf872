"""Best rational approximation on an interval."""
