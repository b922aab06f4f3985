"""What a robot needs around a filter: streaming and odometry."""
