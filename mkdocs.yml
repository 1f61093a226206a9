site_name: ats-ray
site_dir: build/site
strict: true
use_directory_urls: false  # so that it can be read from a disk
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
nav:
  - index.md
  - Tutorials: [tutorial-quant.md, tutorial-pinn.md, tutorial-cluster.md, gallery.md]
  - Equations: [equations.md, domains.md, exercise.md, parameters.md, options.md]
  - Trusting an answer: [checking.md, large-error.md, accuracy.md]
  - Running it: [notebooks.md, command-line.md, clusters.md, performance.md, run-folder.md]
  - The sampler alone: [own-loop.md, service.md]
  - How it works: [methods.md, sampler.md, paper.md, architecture.md]
  - api.md
