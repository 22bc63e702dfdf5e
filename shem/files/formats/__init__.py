"""One reader for each format of waveform. Each `read` gives recordings, or None for a file of another format."""
