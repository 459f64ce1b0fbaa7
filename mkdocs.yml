site_name: jaxrv
site_description: Find and measure planets in radial-velocity data.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - getting-started.md
  - Tutorials: [discovery-paper.md, mass-paper.md, population-paper.md]
  - Guides: [input-files.md, results.md, models.md, active-stars.md, light-curves.md, transits.md, astrometry.md, binaries.md, interacting.md, surveys.md, populations.md, radvel.md]
  - Background: [conventions.md, method.md, validation.md, performance.md, architecture.md]
  - api.md
  - reference.md
validation:
  links:
    not_found: info  # links to the examples leave the manual, and the tests check every link
extra_css: [manual.css]
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
