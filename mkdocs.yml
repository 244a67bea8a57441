site_name: noma_opt
site_description: Certified energy-efficient power allocation for mmWave massive-MIMO NOMA
site_dir: build/site
strict: true
use_directory_urls: false # The pages open from the disk, with no server.
exclude_docs: /hooks/
hooks: [docs/hooks/pages.py, docs/hooks/equations.py]
watch: [README.md, notebooks, noma_opt]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top]

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            extensions: [dataclasses, docs/hooks/defaults.py, docs/hooks/shown_types.py]
            filters: ["!^_"]
            heading_level: 2
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_attribute_values: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - getting-started.md
  - recipes.md
  - notation.md
  - Notebooks:
      - notebooks/1-first-allocation.md
      - notebooks/2-solver-verification.md
      - notebooks/3-your-own-terms.md
      - notebooks/4-closed-form-vs-generic.md
      - notebooks/5-your-own-channels.md
      - notebooks/6-certifying-non-convex.md
      - notebooks/7-noma-against-sdma.md
      - notebooks/8-reflecting-surface.md
      - notebooks/9-an-uplink-paper.md
  - How to:
      - pipeline.md
      - networks.md
      - extending.md
      - own-solver.md
      - own-parts.md
      - gradients.md
      - channel-files.md
      - studies.md
      - stored-sweeps.md
      - saved-results.md
      - command-line.md
      - matlab.md
      - upgrading.md
  - Theory:
      - model.md
      - subproblem.md
      - global-optimum.md
      - orthogonal-access.md
      - non-convex.md
      - sums-of-streams.md
      - conic-solvers.md
      - paper-differences.md
      - paper-claims.md
      - references.md
  - API:
      - api.md
      - api/problems-and-results.md
      - api/solving.md
      - api/objectives.md
      - api/constraints.md
      - api/cells-and-channels.md
      - api/studies.md
      - api/returned-objects.md
  - The project:
      - benchmarks.md
      - architecture.md
      - contributing.md
