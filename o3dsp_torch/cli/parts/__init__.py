"""What several verbs build from a config: the source, the filter and the output folder."""
