"""The five papers beside jaxmort. A paper's file holds its published figures, `TITLE`, `CONFIGS` and `blocks`."""
