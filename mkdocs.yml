# `make docs` builds the manual in build/site. tools/manual.py adds the home page and the reference.
site_name: pocs_fast
site_description: Denoising with no parameter to tune, deconvolution and reconstruction
site_dir: build/site
use_directory_urls: false  # so that the site can be read from a folder, with no server
hooks: [tools/manual.py]
watch: [README.md, pocs_fast]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
extra:
  generator: false
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # the source is read and never imported, so no kernel is needed
            extensions: [tools/manual.py:MarkdownDocstrings, tools/manual.py:DefaultValues]
            docstring_style: numpy
            docstring_section_style: list
            # A docstring may leave out a type, or describe what **options takes.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - gallery.md
      - denoising.md
      - deconvolution.md
      - sensing.md
      - options.md
      - costs.md
      - solvers.md
      - batch.md
      - migrating.md
  - Files:
      - cli.md
      - formats.md
      - tables.md
      - hdf5.md
      - stores.md
  - Reference:
      - names.md
  - Background:
      - method.md
      - training.md
      - benchmarks.md
      - architecture.md
