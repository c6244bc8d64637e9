"""The sizes past which input is refused. Each is far above any real corpus."""

MAX_TOKENS = 100_000
MAX_DEPTH = 200_000
MAX_LINE_BYTES = 32 * 2**20
MAX_LINES = 20_000_000
MAX_FILE_BYTES = 512 * 2**20
