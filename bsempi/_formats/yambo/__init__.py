"""The files of a Yambo 5 run. docs/crystals.md says what is read, and how each file is found."""
