"""The machinery behind `window_filters`: sections, and the search for the least sum of costs."""
