"""Data as a task's inputs and targets: labelled rows and measured waveforms."""
