"""The compiled programs: a chunk of chips from its draws to its scores, and the chunks over all devices."""
