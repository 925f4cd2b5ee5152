version: 1
input: [scenes/*.tif]
output: clean/{stem}.tif
order: lexicographic
bands: [nir, red, 2, 1]
nodata: 0
compress: zstd
steps:
  - median: {footprint: 3}
  - asf: {sizes: [3, "disk:2"], connectivity: 4}
cluster: {workers: 2, memory_limit: 2GiB}
