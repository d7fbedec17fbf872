"""What users keep on disk: saved results of any kind, and whole data sets."""
