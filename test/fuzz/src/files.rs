//! The files that the runtime reads.

use dynopt_options::Caller;
use dynopt_runtime::manifest::Catalog;
use dynopt_runtime::{CatalogPart, Description, Metadata, write_ranks_with};
use dynopt_tensor_files::ArrayFile;

use crate::with_file;

/// A `.npy`, `.npz` or `.safetensors` file.
pub fn arrays(input: &[u8]) {
    with_file(input, |path| {
        let Ok(mut file) = ArrayFile::open(path) else { return };
        for array in 0..file.names().len() {
            if let Ok(tensor) = file.read(array) {
                assert_eq!(file.shape(array).expect("it has been read"), tensor.shape());
            }
        }
    });
}

/// The input is an artifact, or else a manifest, around which one with the right checksums is written. No code is
/// loaded.
pub fn artifact(input: &[u8]) {
    let Ok(catalog) = serde_json::from_slice::<Catalog>(input) else {
        return with_file(input, |path| Description::read(path).iter().for_each(use_description));
    };
    let parts = [(); 2].map(|()| CatalogPart { catalog: &catalog, code: &[0; 64], weights: &[&[0; 1024]] });
    for ranks in 1..=parts.len() {
        let mut artifact = Vec::new();
        if write_ranks_with(&mut artifact, &parts[..ranks], &Metadata::default()).is_ok() {
            with_file(&artifact, |path| use_description(&Description::read(path).expect("it has just been written")));
        }
    }
}

/// Does with each manifest what a runtime would before it runs any code.
fn use_description(description: &Description) {
    assert!(!description.text(Caller::Command).is_empty() && !description.json().is_empty());
    for entry in description.ranks.iter().flat_map(|rank| rank.catalog.manifests()) {
        for size in [0, 1, 6, 1 << 40] {
            let shapes: Vec<_> = entry.user_inputs().map(|input| vec![size; input.shape.len()]).collect();
            if let Ok(dims) = entry.solve_dims(&shapes) {
                assert_eq!(dims.len(), entry.dims.len());
            }
        }
    }
}
