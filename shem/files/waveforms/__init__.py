"""Measured and simulated waveforms, from spreadsheets, simulators and instruments."""
