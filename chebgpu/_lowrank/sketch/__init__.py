"""A matrix seen through some of its rows and columns.

The *strips* are those whole rows and columns, and the *core* is where they cross. The core's singular vectors extend
along the strips to *bases*, near whose spans all rows and columns lie. Smoothing runs on the core, within those spans.
"""
