"""The verb that learns a filter."""
