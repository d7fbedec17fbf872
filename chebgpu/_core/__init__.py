"""What every layer uses: arrays of any library, checks, errors, types and linear algebra."""
