//! Turns the table into code.

/// Defines `Choices`, `TABLE`, and the macro `option_methods`.
macro_rules! declare_options {
    ($($(#[doc = $help:literal])+ $name:ident: $kind:ident { $($field:ident: $value:expr),* $(,)? })+) => {
        /// A value for each option.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Choices {
            $($(#[doc = $help])+ pub $name: crate::value::$kind,)+
        }

        /// Every option, in the order of the command's help.
        pub static TABLE: &[Declaration] = &[$(Declaration {
            $($field: $value,)*
            ..Declaration::new(stringify!($name), crate::value::Kind::$kind, concat!($($help),+))
        },)+];

        impl Choices {
            /// Each field as its type's own default, and not the table's.
            pub(crate) fn blank() -> Self {
                Self { $($name: Default::default(),)+ }
            }

            pub(crate) fn value(&self, option: &Declaration) -> &dyn crate::value::Value {
                match option.name {
                    $(stringify!($name) => &self.$name,)+
                    other => unreachable!("{other} is not in the table"),
                }
            }

            pub(crate) fn value_mut(&mut self, option: &Declaration) -> &mut dyn crate::value::Value {
                match option.name {
                    $(stringify!($name) => &mut self.$name,)+
                    other => unreachable!("{other} is not in the table"),
                }
            }
        }

        /// Defines a builder method for each option, in the `impl` of a struct that has a field `choices`.
        #[macro_export]
        macro_rules! option_methods {
            () => { $(::dynopt_options::option_method! { $(#[doc = $help])+ $name: $kind })+ };
        }
    };
}

pub(crate) use declare_options;

#[doc(hidden)]
#[macro_export]
macro_rules! option_method {
    ($(#[$help:meta])+ $name:ident: Switch) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, enabled: bool) -> Self {
            self.choices.$name = enabled;
            self
        }
    };
    ($(#[$help:meta])+ $name:ident: Text) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, value: impl Into<String>) -> Self {
            self.choices.$name = value.into();
            self
        }
    };
    ($(#[$help:meta])+ $name:ident: Count) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, count: usize) -> Self {
            self.choices.$name = Some(count);
            self
        }
    };
    ($(#[$help:meta])+ $name:ident: Bytes) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, bytes: u64) -> Self {
            self.choices.$name = Some(bytes);
            self
        }
    };
    ($(#[$help:meta])+ $name:ident: Texts) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, value: impl Into<String>) -> Self {
            self.choices.$name.push(value.into());
            self
        }
    };
    ($(#[$help:meta])+ $name:ident: Pairs) => {
        $(#[$help])+
        #[must_use]
        pub fn $name(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
            self.choices.$name.push((name.into(), value.into()));
            self
        }
    };
}
