//! The parts of PyTorch's export schema that the importer reads.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::{Element, Result};
use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};

#[derive(Deserialize)]
pub struct Program {
    pub graph_module: GraphModule,
    pub range_constraints: HashMap<String, Bounds>,
    pub schema_version: Version,
    #[serde(default)]
    pub guards_code: Vec<String>,
    #[serde(skip)]
    pub tracer: Tracer,
    /// Only a program that the Python package hands over has this.
    pub in_memory: Option<InMemory>,
}

/// What traced a graph, which says what its guards, bounds and strides are worth.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tracer {
    /// `torch.export`, called by the user.
    #[default]
    Export,
    /// `torch.compile`. Its guards have already chosen the graph for its inputs, so bounds hold as they are written.
    Compile,
    /// `torch.export`, called by `dynopt.compile`, which keeps only the guards of the model's own code.
    Dynopt,
}

/// What an archive would say of an export in its other entries, or in PyTorch's own notation.
#[derive(Deserialize)]
pub struct InMemory {
    pub tracer: Tracer,
    /// The keys and positions that lead to each input, and to each output.
    pub paths: (Vec<Vec<String>>, Vec<Vec<String>>),
    /// Where each weight lies, so that tied and overlapping ones can be found.
    pub payloads: BTreeMap<String, Payload>,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Version {
    pub major: i64,
    pub minor: i64,
}

/// Floats are possible: the bounds of a symbolic float, or of an integer beyond 64 bits.
#[derive(Deserialize)]
pub struct Bounds {
    pub min_val: Option<serde_json::Value>,
    pub max_val: Option<serde_json::Value>,
}

impl Bounds {
    pub fn min(&self) -> Option<i64> {
        self.min_val.as_ref()?.as_i64()
    }

    /// PyTorch writes "no bound" as a number near 2^63 too.
    pub fn max(&self) -> Option<i64> {
        self.max_val.as_ref()?.as_i64().filter(|&max| max < i64::MAX - 1)
    }
}

#[derive(Deserialize)]
pub struct GraphModule {
    pub graph: Graph,
    pub signature: Signature,
    pub module_call_graph: Vec<ModuleCall>,
    #[serde(default)]
    pub treespec_namedtuple_fields: HashMap<String, NamedTuple>,
}

#[derive(Deserialize)]
pub struct NamedTuple {
    pub field_names: Vec<String>,
}

#[derive(Deserialize)]
pub struct ModuleCall {
    pub signature: Option<CallSignature>,
}

#[derive(Deserialize)]
pub struct CallSignature {
    pub in_spec: String,
    pub out_spec: String,
    pub forward_arg_names: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct Graph {
    pub inputs: Vec<Argument>,
    pub outputs: Vec<Argument>,
    pub nodes: Vec<Node>,
    pub tensor_values: HashMap<String, TensorMeta>,
    pub sym_int_values: HashMap<String, SymInt>,
    pub sym_bool_values: HashMap<String, IgnoredAny>,
    /// With [`Tracer::Dynopt`], the tensors whose sizes the model's code has read, and along which axes.
    #[serde(default)]
    pub sizes_read: BTreeMap<String, Vec<usize>>,
}

#[derive(Deserialize)]
pub struct Node {
    pub name: Option<String>,
    pub target: String,
    pub inputs: Vec<NamedArgument>,
    pub outputs: Vec<Argument>,
    #[serde(default)]
    pub metadata: Metadata,
}

impl Node {
    /// As people write it: `aten.add.Tensor`.
    pub fn op_name(&self) -> &str {
        self.target.strip_prefix("torch.ops.").unwrap_or(&self.target)
    }

    pub fn subgraphs(&self) -> impl Iterator<Item = &Graph> {
        self.inputs.iter().filter_map(|input| match &input.arg {
            Argument::Graph { graph } => Some(&**graph),
            _ => None,
        })
    }

    pub fn result_names(&self) -> Vec<&str> {
        self.outputs.iter().flat_map(Argument::names).collect()
    }
}

#[derive(Default, Deserialize)]
pub struct Metadata {
    pub stack_trace: Option<String>,
    pub nn_module_stack: Option<String>,
    pub source_fn_stack: Option<String>,
    pub torch_fn: Option<String>,
    pub from_node: Option<String>,
}

#[derive(Deserialize)]
pub struct NamedArgument {
    pub name: String,
    pub arg: Argument,
}

#[derive(Deserialize)]
pub struct Named {
    pub name: String,
}

#[derive(Deserialize)]
pub enum Argument {
    #[serde(rename = "as_none")]
    None(IgnoredAny),
    #[serde(rename = "as_tensor")]
    Tensor(Named),
    #[serde(rename = "as_tensors")]
    Tensors(Vec<Named>),
    /// A number that a node or an input gives.
    #[serde(rename = "as_name")]
    Name(String),
    #[serde(rename = "as_int")]
    Int(i64),
    #[serde(rename = "as_ints")]
    Ints(Vec<i64>),
    #[serde(rename = "as_float")]
    Float(Float),
    #[serde(rename = "as_floats")]
    Floats(Vec<Float>),
    #[serde(rename = "as_complex")]
    Complex { real: Float, imag: Float },
    #[serde(rename = "as_bool")]
    Bool(bool),
    #[serde(rename = "as_bools")]
    Bools(Vec<bool>),
    #[serde(rename = "as_string")]
    Text(String),
    #[serde(rename = "as_scalar_type")]
    Dtype(Dtype),
    #[serde(rename = "as_graph")]
    Graph { graph: Box<Graph> },
    /// The schema's unions within this one use the same tags.
    #[serde(rename = "as_sym_int", alias = "as_sym_float", alias = "as_sym_bool", alias = "as_optional_tensor")]
    Either(Box<Argument>),
    #[serde(rename = "as_sym_ints", alias = "as_sym_floats", alias = "as_sym_bools")]
    #[serde(alias = "as_optional_tensors")]
    List(Vec<Argument>),
    #[serde(rename = "as_device", alias = "as_layout", alias = "as_memory_format", alias = "as_strings")]
    #[serde(alias = "as_custom_obj", alias = "as_operator", alias = "as_nested_tensors")]
    #[serde(alias = "as_int_lists", alias = "as_float_lists", alias = "as_string_to_argument")]
    Other(IgnoredAny),
}

impl Argument {
    /// The values that it refers to.
    pub fn names(&self) -> Vec<&str> {
        match self {
            Self::Tensor(Named { name }) | Self::Name(name) => vec![name],
            Self::Tensors(tensors) => tensors.iter().map(|tensor| tensor.name.as_str()).collect(),
            Self::Either(inner) => inner.names(),
            Self::List(items) => items.iter().flat_map(Self::names).collect(),
            _ => Vec::new(),
        }
    }
}

/// JSON has no infinity or NaN, so those are strings.
#[derive(Clone, Copy)]
pub struct Float(pub f64);

impl<'de> Deserialize<'de> for Float {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let number = value.as_f64().or_else(|| value.as_str()?.parse().ok());
        number.map(Self).ok_or_else(|| D::Error::custom("expected a float"))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
pub struct Dtype(i64);

impl Dtype {
    /// For a complex type, that of its parts.
    pub fn element(self) -> Result<Element> {
        Ok(match self.0 {
            1 => Element::U8,
            2 => Element::I8,
            3 => Element::I16,
            4 => Element::I32,
            5 => Element::I64,
            6 | 9 => Element::F16,
            7 | 10 => Element::F32,
            8 | 11 => Element::F64,
            12 => Element::Bool,
            13 => Element::BF16,
            28 => Element::U16,
            34 => Element::U32,
            35 => Element::U64,
            29..=33 => bail!("float8 tensors are not supported"),
            code => bail!("there is no dtype with code {code}"),
        })
    }
}

/// A complex tensor is described as the real one that holds its pairs.
#[derive(PartialEq, Eq, Hash, Deserialize)]
#[serde(remote = "Self")]
pub struct TensorMeta {
    dtype: Dtype,
    pub sizes: Vec<SymInt>,
    pub strides: Vec<SymInt>,
    pub storage_offset: SymInt,
    layout: i64,
}

impl<'de> Deserialize<'de> for TensorMeta {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let mut meta = Self::deserialize(deserializer)?;
        if meta.is_complex() {
            meta.strides.iter_mut().chain([&mut meta.storage_offset]).for_each(SymInt::double);
            meta.sizes.push(SymInt::Int(2));
            meta.strides.push(SymInt::Int(1));
        }
        Ok(meta)
    }
}

impl TensorMeta {
    pub fn is_complex(&self) -> bool {
        matches!(self.dtype, Dtype(9..=11))
    }

    pub fn element(&self) -> Result<Element> {
        const STRIDED: i64 = 7;
        ensure!(self.layout == STRIDED, "sparse and MKL-DNN tensors are not supported");
        self.dtype.element()
    }
}

#[derive(PartialEq, Eq, Hash, Deserialize)]
pub enum SymInt {
    #[serde(rename = "as_int")]
    Int(i64),
    #[serde(rename = "as_expr")]
    Expr { expr_str: String, hint: Option<serde_json::Value> },
}

impl SymInt {
    fn double(&mut self) {
        let example = self.example().map(|example| serde_json::json!({ "as_int": example.saturating_mul(2) }));
        match self {
            Self::Int(value) => *value = value.saturating_mul(2),
            Self::Expr { expr_str, hint } => (*expr_str, *hint) = (format!("Mul(Integer(2), {expr_str})"), example),
        }
    }

    /// Its name, if it is one symbol.
    pub fn symbol(&self) -> Option<&str> {
        let Self::Expr { expr_str, .. } = self else { return None };
        Some(expr_str.strip_prefix("Symbol('")?.split_once('\'')?.0)
    }

    /// Its value for the example inputs, unless that depends on their data.
    pub fn example(&self) -> Option<i64> {
        match self {
            Self::Int(value) => Some(*value),
            Self::Expr { hint, .. } => hint.as_ref()?.get("as_int")?.as_i64(),
        }
    }
}

#[derive(Deserialize)]
pub struct Signature {
    pub input_specs: Vec<InputSpec>,
    pub output_specs: Vec<OutputSpec>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InputSpec {
    UserInput {
        arg: Argument,
    },
    ConstantInput {
        name: String,
        value: Argument,
    },
    Parameter {
        arg: Named,
        parameter_name: String,
    },
    Buffer {
        arg: Named,
        buffer_name: String,
        persistent: bool,
    },
    TensorConstant {
        arg: Named,
        tensor_constant_name: String,
    },
    /// In a training step: state that the caller gives its first value.
    Trained {
        arg: Named,
        name: String,
    },
    CustomObj {
        custom_obj_name: String,
    },
    Token(IgnoredAny),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputSpec {
    UserOutput {
        arg: Argument,
    },
    #[serde(rename = "buffer_mutation", alias = "parameter_mutation")]
    StateMutation {
        arg: Named,
        #[serde(alias = "parameter_name")]
        buffer_name: String,
    },
    UserInputMutation {
        arg: Named,
        user_input_name: String,
    },
    Token(IgnoredAny),
    #[serde(rename = "loss_output", alias = "gradient_to_parameter", alias = "gradient_to_user_input")]
    Training(IgnoredAny),
}

#[derive(Deserialize)]
pub struct Payloads {
    pub config: BTreeMap<String, Payload>,
}

#[derive(PartialEq, Eq, Hash, Deserialize)]
pub struct Payload {
    pub path_name: String,
    pub use_pickle: bool,
    pub tensor_meta: Option<TensorMeta>,
}
