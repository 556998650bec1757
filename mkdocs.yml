site_name: jtomo
site_description: Network tomography for transport, in JAX
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorials:
      - From counts to a scheme: tutorials/modeller.md
      - Simulate, fit and sample: tutorials/researcher.md
  - Jobs:
      - Choosing: choosing.md
      - Congested roads: roads.md
      - Flows: flows.md
      - Matrix: matrix.md
      - Transit: transit.md
      - Dynamic: dynamic.md
      - Times: times.md
  - Data:
      - Files: files.md
      - Formats: formats.md
      - Networks: networks.md
  - Research:
      - Gradients: gradients.md
      - Lattice: lattice.md
      - Devices: devices.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Papers: papers.md
      - Architecture: architecture.md
