"""The machinery behind `window_filters`: patches, and the search for the least sum of costs."""
