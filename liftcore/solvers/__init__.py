"""One folder for each method, named like its folders in csrc and tests."""
