"""Lower bounds with certificates, for results of any format."""
