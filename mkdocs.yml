site_name: bandmorph
site_description: Exact, fast mathematical morphology on multi-band rasters of any size
strict: true
use_directory_urls: false  # so that the built site also opens from disk

theme:
  name: material
  font: false  # web fonts would be fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

extra:
  run_notebooks: !ENV [RUN_NOTEBOOKS, true]

plugins: [search, glightbox]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

hooks: [docs/tools/reference.py, docs/tools/notebooks.py, docs/tools/search.py]
exclude_docs: |
  /tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Recipes:
      - recipes/cloud-mask.md
      - recipes/water.md
      - recipes/repair.md
      - recipes/land-cover.md
      - recipes/buildings.md
      - recipes/dem.md
      - recipes/composite.md
  - Notebooks:
      - notebooks/denoise.ipynb
      - notebooks/mapping.ipynb
      - notebooks/cluster.ipynb
  - Guides:
      - inputs.md
      - operators.md
      - orders.md
      - calc.md
      - regions.md
      - notebook.md
      - outputs.md
      - scale.md
      - jobs.md
      - deployment.md
  - Reference:
      - concepts.md
      - api.md
      - cli.md
      - metadata.md
      - limits.md
      - migrating.md
  - Background:
      - performance.md
      - accuracy.md
      - seams.md
      - papers.md
      - benchmarks.md
      - contributing.md
