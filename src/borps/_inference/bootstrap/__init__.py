"""The bootstrap: draw resamples, refit each, and warn of what went wrong."""
