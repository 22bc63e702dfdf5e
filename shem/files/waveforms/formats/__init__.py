"""One reader for each family of waveform files."""
