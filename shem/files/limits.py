"""Limits on users' files, well above real use, so that a wrong file is refused before it fills the memory."""

MAX_FILE_BYTES = 2**30
MAX_TEXT_BYTES = 64 * 2**20
MAX_TABLE_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 2**26  # in a table: 512 MiB as float64
MAX_YAML_BYTES = 4 * 2**20
MAX_PATTERN_BYTES = 8 * 2**20
MAX_NESTING = 32
MAX_YAML_NODES = 250_000  # with aliases expanded
MAX_NUMBER_LENGTH = 400
MAX_LABEL_LENGTH = 200
MAX_PICTURE_PIXELS = 2**26
MAX_PIXELS = 2**28  # in a whole data set: 1 GiB as float32
MAX_PICTURES = 200_000
