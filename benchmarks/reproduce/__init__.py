"""The paper's section 4 and this project's own targets, run and written up by one command."""
