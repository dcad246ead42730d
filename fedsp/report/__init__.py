"""A run's files, and the report among them.

A problem gives its findings as plain records. `run_page` adds how the answer was computed, and
`page` lays all of it out as HTML, with an SVG file for each figure and a CSV file for each table.
`figures` turns each chart into the marks of a `drawing`, and `outputs` writes the files.

The figures are not Matplotlib's, because every site writes a report at the end of every job: its
import and its time for each figure would be much of a small job's.
"""
