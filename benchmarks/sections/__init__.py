"""One module for each section of the page. Its `main()` measures, and returns a `Section`."""
