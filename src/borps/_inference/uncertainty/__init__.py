"""From samples to intervals: posterior, robust, bootstrap and pooled."""
