"""The learned filter of releases 0.1 and 0.2, in plain torch, for the weights and states that users have."""
