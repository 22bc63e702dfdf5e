"""The measures of a waveform or a small-signal response, and the specs that limit them."""
