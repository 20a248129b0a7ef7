site_name: hdpvi
site_description: Bayesian nonparametric inference in JAX
site_dir: build/site
use_directory_urls: false  # so that the built site can be read from disk
exclude_docs: _site/
not_in_nav: repository/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [docs/_site/pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/doctests.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true

# The pages under notebooks/ and reference/ are made by docs/_site/pages.py.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - A study of several subjects: study.md
  - How to:
      - Choose a model: choosing.md
      - Segment a recording: regimes.md
      - Fit an HMM that you state: sequences.md
      - Set the priors: priors.md
      - Handle data that are not Gaussian: awkward-data.md
      - Allow for modes, subjects and sensors: studies.md
      - Filter, forecast and fill gaps: online.md
      - Sample the posterior: samplers.md
      - Find communities: graphs.md
      - Cluster vectors and streams: streams.md
      - Fit large data: scale.md
      - Compose with JAX and numpyro: composing.md
      - Extend hdpvi: extending.md
      - Come from another library: migrating.md
  - Notebooks:
      - notebooks/1-segmenting-motion.md
      - notebooks/2-uncertainty.md
      - notebooks/3-local-transitions.md
      - notebooks/4-communities.md
      - notebooks/5-streaming-topics.md
      - notebooks/6-numpyro-and-optax.md
      - notebooks/7-your-gpu.md
  - Explanations:
      - The ideas: ideas.md
      - Mathematics: mathematics.md
      - Precision and GPUs: precision.md
      - Results: results.md
      - Architecture: architecture.md
  - Reference:
      - Glossary: glossary.md
      - Papers: papers.md
      - Files and commands: files.md
      - Names and conventions: api.md
      - reference/hdpvi.md
      - reference/hdpvi.datasets.md
      - reference/hdpvi.emissions.md
      - reference/hdpvi.estimators.md
      - reference/hdpvi.hdp.md
      - reference/hdpvi.hmm.md
      - reference/hdpvi.hmm.moves.md
      - reference/hdpvi.io.md
      - reference/hdpvi.markov.md
      - reference/hdpvi.markov.kernels.md
      - reference/hdpvi.mcmc.md
      - reference/hdpvi.memoized.md
      - reference/hdpvi.metrics.md
      - reference/hdpvi.mmsb.md
      - reference/hdpvi.mmsb.moves.md
      - reference/hdpvi.nrm.md
      - reference/hdpvi.plot.md
