"""Dense range images from the histograms of a few zones."""
