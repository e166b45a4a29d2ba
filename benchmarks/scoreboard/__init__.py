"""aestan against stored runs of plain Stan, on folders of programs that other people wrote."""
