site_name: qls-xp
strict: true
theme: readthedocs
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guide:
      - tutorial.md
      - recipes.md
      - tails.md
      - real-data.md
      - sketches.md
      - several-samples.md
      - regression.md
      - cli.md
      - levels-and-tests.md
      - families.md
      - large-data.md
      - backends.md
  - Look up:
      - api.md
      - reference.md
      - glossary.md
      - method.md
      - benchmarks.md
      - gpu-estimates.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            # Shared parameters are described once, under `fit`.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            preload_modules: [qls_backends]
            show_root_heading: true
            show_source: false
