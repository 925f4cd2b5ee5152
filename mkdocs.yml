site_name: bandmorph
site_description: Exact, fast mathematical morphology on multi-band rasters of any size
strict: true
use_directory_urls: false  # so that the built site also opens from disk

theme:
  name: material
  font: false  # web fonts would be fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

hooks: [docs/tools/reference.py]
exclude_docs: |
  /tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Filtering:
      - Concepts: concepts.md
      - Operators: operators.md
      - Spikes and gaps: repair.md
      - Orders: orders.md
      - Vector medians: medians.md
      - Profiles, masks and time series: analysis.md
      - Measures: measures.md
      - In a notebook: notebook.md
      - From other libraries: migrating.md
  - From pixels to objects:
      - Band maths and masks: calc.md
      - Segments: segments.md
      - Regions, tables and polygons: regions.md
  - Files:
      - Inputs: inputs.md
      - Metadata: metadata.md
      - Outputs: outputs.md
  - Running:
      - Scale and failure: scale.md
      - Jobs: jobs.md
      - Deployment: deployment.md
      - Performance: performance.md
  - Reference:
      - Python: api.md
      - Commands: cli.md
      - Limits: limits.md
      - The papers: papers.md
      - Contributing: contributing.md
