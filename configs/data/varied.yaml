# For training the pyramid: episodes of any sensor, scene and weather. docs/simulation.md says what they span.
source: varied
odds: null  # of the kinds of episode, by name; by default those that the shipped weights had
