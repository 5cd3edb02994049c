//! The macro that turns the list of ops into types, and into the matches that reach each op's definition.

/// An entry `Name { fields } as NameOp` gives `Kind::Name { fields }`, `Opcode::Name`, and a struct `NameOp` with the
/// same fields. That struct must implement `PureOp` or `ImpureOp`.
macro_rules! ops {
    (pure { $($pure:tt)* } impure { $($impure:tt)* }) => {
        ops!(@all $($pure)* $($impure)*);
        ops!(@pure $($pure)*);
        ops!(@impure $($impure)*);
    };

    (@all $($(#[$doc:meta])* $name:ident $({ $($field:ident: $type:ty),* })? $(($only:ident: $only_type:ty))? as $op:ident,)*) => {
        /// A `dyn` op with its attributes, but without its operands.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Kind {
            $($(#[$doc])* $name $({ $($field: $type),* })? $(($only_type))?,)*
        }

        /// Which op it is. Unlike a [`Kind`], this is known without parsing any attribute.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString)]
        #[strum(serialize_all = "snake_case")]
        #[non_exhaustive]
        pub enum Opcode {
            $($name,)*
        }

        $(
            struct $op {
                $($($field: $type,)*)?
                $($only: $only_type,)?
            }

            impl From<$op> for Kind {
                fn from($op { $($($field,)*)? $($only)? }: $op) -> Self {
                    Self::$name $({ $($field),* })? $(($only))?
                }
            }
        )*

        impl Kind {
            pub fn opcode(&self) -> Opcode {
                match self {
                    $(Self::$name { .. } => Opcode::$name,)*
                }
            }

            /// The same op with each of its size expressions replaced.
            pub fn map_sizes(&self, replace: &mut dyn FnMut(&Expr) -> Expr) -> Self {
                use definition::Stored;
                match self.clone() {
                    $(Self::$name $({ $($field),* })? $(($only))? => {
                        let mut op = $op { $($($field,)*)? $($only)? };
                        op.sizes().into_iter().for_each(|size| *size = replace(size));
                        op.into()
                    })*
                }
            }

            fn read(opcode: Opcode, op: encoding::Reader<'_>) -> crate::Result<Self> {
                match opcode {
                    $(Opcode::$name => <$op as definition::Stored>::read(op).map(Self::from),)*
                }
            }

            fn write(&self, attributes: &mut encoding::Writer<'_>) {
                use definition::Stored;
                match self.clone() {
                    $(Self::$name $({ $($field),* })? $(($only))? => {
                        $op { $($($field,)*)? $($only)? }.write(attributes)
                    })*
                }
            }
        }
    };

    (@pure $($(#[$doc:meta])* $name:ident $({ $($field:ident: $type:ty),* })? $(($only:ident: $only_type:ty))? as $op:ident,)*) => {
        /// A pattern for the kinds of all pure ops. A match that names the other kinds one by one stays exhaustive.
        #[macro_export]
        macro_rules! pure_kind {
            () => { $($crate::Kind::$name { .. })|* };
        }

        impl Opcode {
            /// `None` unless the op is pure.
            fn flags(self) -> Option<definition::Flags> {
                match self {
                    $(Self::$name => Some(<$op as definition::PureOp>::flags()),)*
                    _ => None,
                }
            }
        }

        impl Kind {
            fn as_pure(&self) -> Option<Box<dyn definition::PureOp>> {
                match self.clone() {
                    $(Self::$name $({ $($field),* })? $(($only))? => Some(Box::new($op { $($($field,)*)? $($only)? })),)*
                    _ => None,
                }
            }
        }
    };

    (@impure $($(#[$doc:meta])* $name:ident $({ $($field:ident: $type:ty),* })? $(($only:ident: $only_type:ty))? as $op:ident,)*) => {
        /// A pattern for the kinds of all other ops.
        #[macro_export]
        macro_rules! impure_kind {
            () => { $($crate::Kind::$name { .. })|* };
        }

        impl Opcode {
            pub fn regions(self) -> usize {
                match self {
                    $(Self::$name => <$op as definition::ImpureOp>::REGIONS,)*
                    _ => 0,
                }
            }
        }
    };
}
